"""How quick and how sure are the linear models beside scikit-learn?"""
