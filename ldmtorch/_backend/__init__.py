"""What every op stands on: checks, dispatch, compilation, vectors, small matrices and scans."""
