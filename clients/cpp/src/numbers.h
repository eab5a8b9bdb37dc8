// Writes numbers as text.
#ifndef FAWAC_NUMBERS_H_
#define FAWAC_NUMBERS_H_

#include <locale>
#include <sstream>
#include <string>

namespace fawac {

// With a point, whatever the program's locale.
inline std::string Number(double value, int digits = 17) {
  std::ostringstream text;
  text.imbue(std::locale::classic());
  text.precision(digits);
  text << value;
  return text.str();
}

}  // namespace fawac

#endif
