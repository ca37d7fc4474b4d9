"""Linear algebra and minimisation that know nothing of models or rows."""
