"""For tools that still look for this file. The metadata are in pyproject.toml."""

from setuptools import setup

setup()
