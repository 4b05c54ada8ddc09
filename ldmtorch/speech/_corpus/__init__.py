"""The prepared corpus: surveying the files of a user, writing it and reading it."""
