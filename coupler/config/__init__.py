"""A run's YAML file, read safely and checked."""

from coupler.config.loader import Config, load_config
from coupler.config.nesting import Setup, load_setup

__all__ = ["Config", "Setup", "load_config", "load_setup"]
