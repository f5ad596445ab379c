"""Files and video into stores."""
