"""How is a model fitted, or fitted again with a change?"""
