"""Side information: functions of a row whose true mean is zero."""
