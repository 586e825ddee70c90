"""The `krettah` command."""
