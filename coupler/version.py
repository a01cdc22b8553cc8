"""The product's version, as installed."""

from exchange.version import VERSION

__all__ = ["VERSION"]
