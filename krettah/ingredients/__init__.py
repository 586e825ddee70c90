"""The ways of filling gaps that `Imputer` mixes. `protocol` says what one must do."""
