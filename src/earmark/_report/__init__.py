"""Results as tables, sentences, files and a web page."""
