"""Reading an audio file to its end, whatever length its header states."""
