"""The HTTP port."""

from fawac_serving.web.listener import Web

__all__ = ["Web"]
