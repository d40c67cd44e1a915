"""Any number of rows: a sample settles the shared factor, and each row is fitted where it lies.

What there is one of for each row stays with its block, from the fit to the write.
"""
