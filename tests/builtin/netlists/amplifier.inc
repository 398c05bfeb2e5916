* An inverting amplifier of one pole: its open-loop gain is gbw over the frequency.
.subckt amplifier minus output gbw=1e9
Ginput inner 0 minus 0 {6.283185307*gbw*1n}
Cpole inner 0 1n
Rleak inner 0 1e9
Ebuffer output 0 inner 0 1
.ends
