"""A run's YAML file, read safely and checked."""

from coupler.config.loader import Config, load_config

__all__ = ["Config", "load_config"]
