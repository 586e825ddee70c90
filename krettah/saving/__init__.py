"""The saved format: its schema, migrations from earlier versions, and checkpoints."""
