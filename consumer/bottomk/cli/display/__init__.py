"""What people see: tables, CSV and the log.

It imports no other package of `cli`.
"""
