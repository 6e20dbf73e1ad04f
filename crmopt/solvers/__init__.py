"""Adapters and algorithms for HiGHS and IPOPT. Nothing here knows of credit."""
