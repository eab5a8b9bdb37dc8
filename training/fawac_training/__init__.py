"""Dataset in, bundles out. The only package that uses torch."""
