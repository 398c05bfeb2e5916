* One sensor of the paper's table 1, in which `share` of an avalanche's charge is released.
* Each of the ganged sensors gets an equal share, which is what equal light gives on average.
.param n=57600 rq=750k cd=20.6f cq=1.6f cg=41.1p overvoltage=5
.subckt sensor cathode anode cells share=1
Rq cathode cells {rq/n}
Cq cathode cells {cq*n}
Cd cells anode {cd*n}
Cg cathode anode {cg}
Rleak cathode anode 1e12
Iavalanche cells anode PULSE(0 {share*overvoltage*(cd+cq)/1n} 0 0.1p 0.1p 0.9999n)
.ends
Rshunt out 0 50
.options reltol=1e-6 vntol=1e-15 abstol=1e-18 chgtol=1e-24
.control
tran 1n 600n 0 10p
linearize
set wr_singlescale
wrdata voltages.txt v(out) v(cells,out)
quit
.endc
