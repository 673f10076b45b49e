"""Is the data one ensemble, resolved, confined and long enough? In which regime?"""
