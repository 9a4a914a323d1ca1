"""The `jaxepi` command."""
