<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="plant" guid="plant">
  <CoSimulation modelIdentifier="plant" canHandleVariableCommunicationStepSize="true"/>
  <TypeDefinitions>
    <SimpleType name="Mode">
      <Enumeration><Item name="eco" value="1"/><Item name="city" value="2"/><Item name="sport" value="5"/></Enumeration>
    </SimpleType>
  </TypeDefinitions>
  <DefaultExperiment startTime="0" stopTime="4" stepSize="0.1"/>
  <ModelVariables>
    <ScalarVariable name="u" valueReference="0" causality="input"><Real start="0" min="0" max="1"/></ScalarVariable>
    <ScalarVariable name="mode" valueReference="1" causality="input" variability="discrete"><Enumeration declaredType="Mode" start="1"/></ScalarVariable>
    <ScalarVariable name="enable" valueReference="2" causality="input" variability="discrete"><Boolean start="true"/></ScalarVariable>
    <ScalarVariable name="y" valueReference="3" causality="output" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="high" valueReference="4" causality="output" variability="discrete"><Boolean/></ScalarVariable>
    <ScalarVariable name="echo" valueReference="5" causality="output" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="steps" valueReference="6" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="gain" valueReference="7" causality="parameter" variability="fixed"><Real start="2" min="1" max="3"/></ScalarVariable>
    <ScalarVariable name="fault" valueReference="8" causality="parameter" variability="fixed"><Integer start="0"/></ScalarVariable>
    <ScalarVariable name="clock" valueReference="9"><Real/></ScalarVariable>
    <ScalarVariable name="label" valueReference="99" causality="parameter" variability="fixed"><String start="lag"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="4"/><Unknown index="5"/><Unknown index="6"/></Outputs>
    <InitialUnknowns><Unknown index="5"/><Unknown index="6"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
