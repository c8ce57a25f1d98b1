"""What is the effect, and does it stand?"""
