"""Between people's containers (NumPy, pandas, xarray, SciPy) and a plain matrix."""
