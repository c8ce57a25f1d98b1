"""What are the variables, terms, clusters and occasions?"""
