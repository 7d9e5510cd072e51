"""Arrays, files and the cache, threads, progress, plug-ins and the tables of named parts.

It knows no radio.
"""
