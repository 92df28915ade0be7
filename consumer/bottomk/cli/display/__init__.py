"""What people see: tables, the live dashboard and the log.

It imports no other package of `cli`.
"""
