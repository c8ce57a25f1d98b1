"""How do the clusters' contributions give a variance and a p-value?"""
