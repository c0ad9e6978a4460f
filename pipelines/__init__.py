"""The beam-moments application. Its interface is the command line; nothing here is public."""
