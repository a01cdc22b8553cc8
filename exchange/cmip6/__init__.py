"""Weight files that can be published in CMIP6 (Taylor et al. 2019, CMIP6 Specifications for Regridding Weights)."""
