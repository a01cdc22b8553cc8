"""From a config to a system that is known to fit together."""
