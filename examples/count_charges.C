// Counts the photons of bare charges in RDataFrame, with the file of `sipmreco export`.
// The tree has an array `adc` with one charge for each channel. With correctionlib installed:
//   root -l -b -q -e "gInterpreter->AddIncludePath(\"$(correction config --incdir)\")" \
//        -e "gSystem->Load(\"$(correction config --libdir)/libcorrectionlib.so\")" \
//        'examples/count_charges.C("curves.json", "charges.root", "photons.root")'

#include <ROOT/RDataFrame.hxx>
#include <ROOT/RVec.hxx>

#include "correction.h"

void count_charges(const char *curves, const char *input, const char *output, const char *tree = "events")
{
   const auto corrections = correction::CorrectionSet::from_file(curves);

   // The named correction for each channel of an entry. A channel's number is its position.
   const auto for_each_channel = [&corrections](const char *name) {
      return [curve = corrections->at(name)](const ROOT::RVecD &values) {
         ROOT::RVecD results(values.size());
         for (int channel = 0; channel < static_cast<int>(values.size()); ++channel)
            results[channel] = curve->evaluate({channel, values[channel]});
         return results;
      };
   };

   ROOT::RDataFrame(tree, input)
      .Define("charge", "ROOT::RVecD(adc)")
      .Define("n_pe", for_each_channel("n_pe"), {"charge"})
      .Define("n_photons", for_each_channel("n_photons"), {"n_pe"})
      .Define("n_photons_err", for_each_channel("n_photons_err"), {"n_pe"})
      .Define("flag_values", for_each_channel("flags"), {"n_pe"}) // correctionlib gives only doubles
      .Define("flags", "ROOT::RVecU(flag_values)")
      .Snapshot("counts", output, {"n_photons", "n_photons_err", "flags"});
}
