"""The `nn.Module`s: shapes, parameters and argument checks."""
