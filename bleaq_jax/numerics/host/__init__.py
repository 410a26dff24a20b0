"""LPs, QPs and their bounds in NumPy, SciPy, HiGHS and DAQP."""
