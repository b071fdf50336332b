"""The SDP Toolkit's files: the granule, native and HDF; its `.met`; the PCF."""
