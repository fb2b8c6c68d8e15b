/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* What the two halves of the board share. */
#include "board.h"

#define BOARD_CPUS 2
/* Only this CPU is slowed. The vCPUs share one clock, so slowing the other would slow both. */
#define WORK_CPU 1
#define UNCORE_MHZ 2400
#define CONFIGURED_TDP_MHZ 2000
/* One HWP level of a hybrid part's big core. */
#define BIG_CORE_KHZ 78741
/* RAPL counts in 2^-14 J. */
#define ENERGY_BITS 14

int hardware_start(void);
