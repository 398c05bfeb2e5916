* The paper's figure 1, with the values of its table 1. One cell fires; the others are lumped.
* The circuit is linear, so the bias is left out and all voltages are changes from rest.
.param n=57600 rq=750k cd=20.6f cq=1.6f cg=41.1p overvoltage=5
Rfired  cathode fired   {rq}
Cqfired cathode fired   {cq}
Cdfired fired   anode   {cd}
Rothers  cathode others {rq/(n-1)}
Cqothers cathode others {cq*(n-1)}
Cdothers others  anode  {cd*(n-1)}
Cgrid cathode anode {cg}

* The charge of one p.e., spread over the first nanosecond.
Iavalanche fired anode PULSE(0 {overvoltage*(cd+cq)/1n} 0 0.1p 0.1p 0.9999n)

.options reltol=1e-6 vntol=1e-15 abstol=1e-18 chgtol=1e-24
.control
tran 1n 600n 0 10p
linearize
set wr_singlescale
wrdata voltages.txt v(out) v(others,anode) v(fired,anode)
quit
.endc
