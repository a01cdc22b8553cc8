"""ESMF_Regrid: variables regridded into the files of the destination grid."""
