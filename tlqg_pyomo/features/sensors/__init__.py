"""The kinds of sensor. Each implements `system.sensor.Sensor`."""
