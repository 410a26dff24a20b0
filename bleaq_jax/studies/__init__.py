"""Problems × sizes × methods × seeds, kept in a folder: the runs, their tables and their plots."""
