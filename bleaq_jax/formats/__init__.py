"""Problems from the files of other solvers."""
