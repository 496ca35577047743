"""The version, for modules that must not import the whole package."""

__version__ = "0.3.0"
