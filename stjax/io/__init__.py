"""From files, DataFrames and xarray to a Panel: cells, times, stations and layouts."""
