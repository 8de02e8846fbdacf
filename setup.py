"""Builds the C kernels. Everything else about the package is in pyproject.toml."""

from setuptools import setup

setup(cffi_modules=["common/sidelight/kernels/c/build.py:builder"])
