"""The stages of the method. Each module has one, as `STAGE`. See docs/development.md."""
