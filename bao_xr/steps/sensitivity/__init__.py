"""The step that bounds the bias from a hidden variable."""
