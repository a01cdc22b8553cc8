"""Pictures of grids and of values on them. Importing `maps` or `picture` loads matplotlib."""
