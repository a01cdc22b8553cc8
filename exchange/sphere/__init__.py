"""Compiled geometry on the unit sphere. Kernels take and fill arrays, and know no grid."""
