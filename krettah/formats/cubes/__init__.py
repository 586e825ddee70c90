"""Files that are read and written in parts: Zarr, NetCDF, GeoTIFF, NIfTI and CIFTI."""
