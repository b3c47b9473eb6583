"""What only a node on the wall clock needs: a live meter, MQTT, and metrics."""
