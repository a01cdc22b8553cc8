"""A system in motion: the driver, the transfers and the ledger."""
