/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* What the two halves of the board share. */
#include "board.h"

#define BOARD_CPUS 6
/* Unless the board is shared, work is pinned to this CPU, and no other is slowed. */
#define WORK_CPU 1
#define UNCORE_MHZ 2400
#define CONFIGURED_TDP_MHZ 2000
/* One HWP level of a hybrid part's big core. */
#define BIG_CORE_KHZ 78741
/* RAPL counts in 2^-14 J. */
#define ENERGY_BITS 14

int hardware_start(void);
u64 hardware_count(unsigned int cpu, bool instructions);
u64 hardware_nanojoules(void);
int idle_start(void);
int pmu_start(void);
