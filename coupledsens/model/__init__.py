"""The description of a model, and the algebra on its expressions. Nothing here simulates."""
