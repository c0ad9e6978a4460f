"""What is wrong with a topic, where its records show it beyond chance."""
