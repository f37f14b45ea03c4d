/* All that the .ino sees, so that none of the firmware's names meets one of the core's. */
#ifndef RTCTL_SKETCH_H
#define RTCTL_SKETCH_H

void rtctl_setup();
void rtctl_loop();

#endif
