"""Reading what recordings say, and what a voice is to say, from tables and folders."""
