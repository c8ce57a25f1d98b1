"""What is the verdict, how large is the misfit, and where?"""
