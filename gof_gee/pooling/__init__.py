"""What do the fits to several imputed copies of the data say together?"""
